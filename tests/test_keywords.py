"""What `help()` and an editor show of the public functions, and what a wrong keyword gets."""

import doctest
import inspect
import re
import typing

import pytest

import schurwalk
from schurwalk import gallery, keywords
from schurwalk.options import ChainOptions, GraphOptions, Resources

METHODS = [member for name, member in inspect.getmembers(schurwalk.Chain, inspect.isfunction) if name[0] != "_"]
FUNCTIONS = [
    *filter(inspect.isfunction, (getattr(schurwalk, name) for name in schurwalk.__all__)),
    *(getattr(gallery, name) for name in gallery.__all__),
    *METHODS,
]
PATH = gallery.grid((3,))


def name_of(member):
    return member.__qualname__


def documented(function):
    """The names that stand at the start of a line in the sections on parameters."""
    sections = re.findall(r"Parameters\n-+\n(.*?)\n\n\S", inspect.getdoc(function), re.DOTALL)
    return {name for line in re.findall(r"^\w[\w, ]*", "\n".join(sections), re.MULTILINE) for name in line.split()}


@pytest.mark.parametrize("member", [*FUNCTIONS, schurwalk.Chain, schurwalk.SolveResult], ids=name_of)
def test_the_example_runs(member, here):
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(member), {}, name_of(member), None, None)
    failed, tried = doctest.DocTestRunner().run(example)
    assert tried and not failed


@pytest.mark.parametrize("function", FUNCTIONS, ids=name_of)
def test_parameters_and_results_are_explained(function):
    signature = inspect.signature(function)
    named = {name for name, parameter in signature.parameters.items() if parameter.kind != parameter.VAR_KEYWORD}
    assert named - {"self"} <= {name.rstrip(",") for name in documented(function)}
    assert ("Returns\n-------" in inspect.getdoc(function)) == (signature.return_annotation is not None)


@pytest.mark.parametrize(
    ("function", "models"),
    [
        *(
            (function, (GraphOptions, ChainOptions, Resources))
            for function in (
                schurwalk.factorize,
                schurwalk.solve,
                schurwalk.schur_complement,
                schurwalk.sparsify,
                schurwalk.conductivity,
                schurwalk.Chain.update,
            )
        ),
        (schurwalk.raster, (GraphOptions,)),
        (schurwalk.open_chain, (Resources,)),
        (schurwalk.circuitscape, (Resources,)),
    ],
)
def test_help_lists_every_option(function, models):
    assert {key for model in models for key in model.model_fields} <= documented(function)


def words_in(annotation):
    if typing.get_origin(annotation) is typing.Literal:
        return set(typing.get_args(annotation))
    return set().union(*map(words_in, typing.get_args(annotation)))


def test_an_editor_offers_the_words_that_are_accepted():
    for model in (GraphOptions, ChainOptions):
        for key in model.model_fields.keys() - {"accept"}:
            offered = words_in(keywords.BuildKeywords.__annotations__[key])
            assert offered == words_in(model.model_fields[key].annotation), key


@pytest.mark.parametrize(
    ("wrong", "right"),
    [("tol", "rtol"), ("atol", "rtol"), ("max_iter", "maxiter"), ("verbose", "progress"), ("b", "B")],
)
def test_a_wrong_keyword_gets_a_hint(wrong, right):
    hint = re.escape(f"unknown option {wrong} (did you mean {right}?)")
    with pytest.raises(schurwalk.InputError, match=hint):
        schurwalk.solve(PATH, **{wrong: 1})
    with pytest.raises(TypeError, match=hint):
        schurwalk.factorize(PATH).solve(**{wrong: 1})


def test_a_keyword_of_another_function_is_not_taken_for_a_misspelling():
    with pytest.raises(schurwalk.InputError, match="unknown option rtol .factorize does not take it"):
        schurwalk.factorize(PATH, rtol=1e-6)
    with pytest.raises(schurwalk.InputError, match="did you mean workers"):
        schurwalk.factorize(PATH, n_jobs=2)


def test_the_gallery_gives_hints_too():
    with pytest.raises(TypeError, match="did you mean shuffle"):
        schurwalk.gallery.grid((3, 3), shuffled=True)
