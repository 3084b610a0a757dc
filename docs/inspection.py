"""A Griffe extension for the API page."""

from typing import Any

import griffe


class OwnMethods(griffe.Extension):
    """Reads each method as a member of its class.

    A public class goes by its public module's name, for the sake of pickles, and its methods by their file's. Griffe
    takes that difference for an import, and would follow it in a circle.
    """

    def on_alias_instance(self, *, alias: griffe.Alias, node: Any, agent: Any, **_: Any) -> None:
        if not node.is_class:
            return
        member = next(child for child in node.children if child.name == alias.name)
        if not (member.is_class or member.is_module):
            agent.current.del_member(alias.name)
            agent.inspect(member)
