"""How objects are pickled, and how every earlier release's pickles are read.

Pickles name `metricgcb.storage.rebuild`, so that name never moves.

May import: nothing.
"""

from . import _unversioned
from ._format import rebuild

rebuild.__module__ = __name__
_unversioned.install()
