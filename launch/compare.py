"""Makes the paper's tables from evaluated workdirs: rolebreak compare WORKDIR WORKDIR ..."""

from collections.abc import Sequence

from absl import flags

from rolebreak_jax.experiments.compare import compare
from rolebreak_jax.launch import runner, settings
from rolebreak_jax.report.comparison_tables import show_comparison, write_comparison


def define_flags() -> None:
    settings.flag("output", str, None, "A folder for the tables as Markdown, CSV and LaTeX.")


def main(argv: Sequence[str]) -> None:
    comparison = compare(argv[1:])
    show_comparison(comparison)
    if flags.FLAGS.output:
        write_comparison(comparison, flags.FLAGS.output)


if __name__ == "__main__":
    runner.run(define_flags, main, operands=True)
