"""Renders self-contained HTML pages. Values are escaped, so users' text never becomes markup."""

import functools
from typing import Any

import jinja2


@functools.cache
def _environment() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.PackageLoader("rolebreak_jax.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )


def render(template: str, /, **values: Any) -> str:
    """Fills in one of the files in `templates/`, and returns the HTML."""
    return _environment().get_template(template).render(**values)
