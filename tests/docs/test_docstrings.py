"""Each public function and class has a docstring that stands alone, and its example runs."""

import contextlib
import doctest
import inspect
import re

import pytest

import bidsdl
from bidsdl.stream.loader import Loader
from tests.support.surface import MADE_BY_BIDSDL, MODULES, members

PUBLIC = {f"{module.__name__}.{name}": getattr(module, name) for module in MODULES for name in module.__all__}
PUBLIC["bidsdl.loader()"] = Loader
MEMBERS = {
    f"{name}.{member}": getattr(kind, member)
    for name, kind in PUBLIC.items()
    if inspect.isclass(kind)
    for member in members(kind)
    if inspect.isfunction(getattr(kind, member, None)) or isinstance(getattr(kind, member, None), property)
}
EVERYTHING = PUBLIC | MEMBERS


def takes_arguments(thing):
    is_exception = inspect.isclass(thing) and issubclass(thing, Exception)
    return callable(thing) and not is_exception and thing not in MADE_BY_BIDSDL


def examples(name):
    text = inspect.getdoc(EVERYTHING[name]) or ""
    return doctest.DocTestParser().get_doctest(text, {"bidsdl": bidsdl}, name, None, 0)


@pytest.fixture(scope="module")
def folder(resting, tmp_path_factory):
    """The folder that the examples run in: it holds the dataset `ds`, the store `rest.bidsdl` and the run `run`."""
    folder = tmp_path_factory.mktemp("examples")
    (folder / "ds").symlink_to(resting)
    with contextlib.chdir(folder):
        bidsdl.convert("ds", "rest.bidsdl", hed={"open": "Eyes-open", "closed": "Eyes-closed"}, jobs=0)
        bidsdl.train("rest.bidsdl", "run", epochs=2)
    return folder


@pytest.mark.parametrize("name", EVERYTHING)
def test_a_docstring_describes_every_argument_and_the_result(name):
    thing, text = EVERYTHING[name], inspect.getdoc(EVERYTHING[name])
    assert text
    if takes_arguments(thing):
        signature = inspect.signature(thing)
        described = set(re.findall(r"^ +\**(\w+): ", text, re.MULTILINE))
        named = {name for name, each in signature.parameters.items() if each.kind is not each.VAR_KEYWORD}
        assert named - {"self"} <= described
        if inspect.isfunction(thing) and signature.return_annotation not in (None, "None"):
            assert "Returns:" in text or (named <= {"self"} and text.startswith("Return "))


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_function_or_class_has_an_example(name):
    assert examples(name).examples


@pytest.mark.filterwarnings("ignore::bidsdl.BidsdlWarning")
def test_the_examples_run(folder):
    runner, failures = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE), []
    with contextlib.chdir(folder):
        for name in EVERYTHING:
            runner.run(examples(name), out=failures.append)
    assert runner.tries > len(PUBLIC)
    assert not failures, "".join(failures)
