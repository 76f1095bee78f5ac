"""The one place that imports hedtools, which only a selection with a query needs."""

from unittest import mock

import typeguard

# hedtools imports inflect, which has typeguard recompile its methods to check their arguments. That is four
# fifths of the import's time. `python -O` leaves those checks out in the same way.
with mock.patch.object(typeguard, "typechecked", lambda function: function):
    import hed
    from hed.models import query_expressions as expressions
    from hed.models.query_util import SearchResult, Token

__all__ = ["SearchResult", "Token", "expressions", "hed"]
