"""A Griffe extension, so that the API pages show a docstring's example as code."""

import re

import griffe


class Examples(griffe.Extension):
    """Griffe reads a doctest only under ``Examples:``, and takes ``Example:`` for prose."""

    def on_instance(self, *, obj, **_):
        if obj.docstring:
            obj.docstring.value = re.sub(
                r"^Example:$", "Examples:", obj.docstring.value, flags=re.M
            )
