"""The classes of `gpusketch.sklearn`."""

from ..._base.errors import import_extra

import_extra("sklearn", "sklearn")
