"""Adjustments to how Griffe reads the docstrings for the reference."""

import re
import textwrap

import griffe


class BareExamples(griffe.Extension):
    """Give a closing example its heading, without which Markdown takes `>>>` for a quote."""

    def on_instance(self, *, obj, **_):
        if obj.docstring and (found := re.search(r"^>>> ", obj.docstring.value, re.M)):
            text, example = (
                obj.docstring.value[: found.start()],
                obj.docstring.value[found.start() :],
            )
            obj.docstring.value = f"{text}Examples:\n{textwrap.indent(example, '    ')}"


class FieldComments(griffe.Extension):
    """Describe a field or the member of an enum by the comment at the end of its line."""

    def on_attribute_instance(self, *, attr, agent, **_):
        if attr.docstring or not attr.parent.is_class:
            return
        line = agent.code.splitlines()[attr.lineno - 1]
        comment = line.partition("  # ")[2]
        described = attr.parent.docstring and attr.name in attr.parent.docstring.value
        if comment or not described:  # even an empty docstring has it listed
            attr.docstring = griffe.Docstring(comment, parent=attr)
