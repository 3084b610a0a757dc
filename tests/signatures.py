"""Signatures as docs/api.md shows them: without types, and wrapped."""

import inspect
import textwrap

WIDTH = 100


def shown(name, function):
    parameters = [
        parameter.replace(annotation=inspect.Parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self"
    ]
    line = name + str(inspect.Signature(parameters)).replace("'", '"')
    return textwrap.fill(line, WIDTH, subsequent_indent="    ", break_on_hyphens=False)
