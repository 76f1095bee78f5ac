"""The only module that imports hedtools. The import is slow, so it happens only when HED is needed."""

import hed
from hed.models import query_expressions as expressions
from hed.models.query_util import SearchResult, Token

__all__ = ["SearchResult", "Token", "expressions", "hed"]
