"""Checks the hosts, their devices, the workdir, and whether a model fits."""

from collections.abc import Sequence

import jax
from absl import flags

from rolebreak_jax import hosts
from rolebreak_jax.errors import RoleBreakError, some_of
from rolebreak_jax.launch import runner, settings
from rolebreak_jax.report.terminal import say


def define_flags() -> None:
    settings.define("workdir", *settings.MODEL, "benchmark", "layers", "max_new_tokens")
    settings.flag("families", tuple, None, "The small models to run. By default all; empty, none.")


def main(_: Sequence[str]) -> None:
    from rolebreak_jax.doctor import FAMILIES, examine

    config, families, failed = settings.read(), flags.FLAGS.families, []
    for finding in examine(config, FAMILIES if families is None else families):
        failed += [] if finding.passed else [finding.check]
        who = f"Host {some_of(finding.hosts, 8)}: " * (len(finding.hosts) < jax.process_count())
        mark = ("ok      ", "green") if finding.passed else ("FAILED  ", "bold red")
        if hosts.is_lead():
            say(mark, f"{finding.check:14}{who}{finding.text}")
    hosts.wait_for_all("the first host to print its report")
    if failed:
        raise RoleBreakError(f"These checks failed: {', '.join(dict.fromkeys(failed))}.")
    if hosts.is_lead():
        unasked = [f"--{name}" for name in ("workdir", "model") if not config[name]]
        advice = f" Give {' and '.join(unasked)} to check more." if unasked else ""
        say(f"Every check passed on {jax.process_count()} host(s).{advice}")


if __name__ == "__main__":
    runner.run(define_flags, main, on_many_hosts=True)
