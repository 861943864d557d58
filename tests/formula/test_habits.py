"""A formula means what it appears to, or atrl says what to write."""

import numpy as np
import patsy
import pytest
import statsmodels.formula.api as smf

import atrl
from atrl._formula.algebra import Expansion
from tests.samples import assert_same, samples

SOURCE, TARGET = (
    f.assign(k=f.psu * 2 + 1, one=f.psu % 2, **{"z.score": f.v, "z-score": f.v})
    for f in samples(600)
)


def model(formula, source=SOURCE, **options):
    return atrl.DR.from_formula(formula, source, TARGET, eval_env=1, **options)


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("y ~ x + I(k^2)", r"I\(age\*\*2\)"),
        ("y ~ x + I(v / z^2 + 1)", r"\*\*"),
        ("y ~ x + I(10^k)", r"\*\*"),
        ("y ~ (x + z)^2", r"\(a \+ b\)\*\*2"),
        ("y - z ~ x", r"I\(y - z\)"),
        ("y - 1 ~ x", r"I\(y - 1\)"),
        ("(y + z) / v ~ x", r"I\(\(y \+ z\) / v\)"),
        ("y**2 ~ x", r"I\(y\*\*2\)"),
        ("y ~ x + z / 10", r"I\(\.\.\.\) around"),
        ("y ~ .", "List them"),
        ("y ~ x + `z-score`", r'Q\("z-score"\)'),
        ("y ~ x + z.score", r'Q\("z.score"\)'),
        ("y ~ x + as.factor(k)", r"C\(x\)"),
        ("y ~ x + factor(k)", r"C\(x\)"),
        ("y ~ x + ns(z, 3)", r"cr\(x"),
        ("y ~ x + relevel(g, ref='b')", "Treatment"),
        ("y ~ x + C(g, ref='b')", "Treatment"),
        ("y ~ x + C(g, 'b')", r"Treatment\('b'\)"),
        ("y ~ x + C(g, sum)", "Treatment"),
        ("y ~ x + C(k, Treatment('3'))", "no used row has the level '3'"),
        ("y ~ x + C(g, levels=3)", "must be a list"),
        ("y ~ x + I(k %in% c(1, 3))", "isin"),
        ("y ~ x + I(k in [1, 3])", "isin"),
        ("y ~ x + I(z > 0 && v > 2)", "& or |"),
        ("y ~ x + I(z > 0 & v > 2)", "each in brackets"),
        ("y ~ x + I(0 < z < 1)", "each in brackets"),
        ("y ~ x + max(z, 0)", "np.maximum"),
        ("y ~ x + I(one == TRUE)", "write True"),
        ("y ~ x + (1 | k)", "random effect"),
        ("y ~ x + I(2 * offset(v))", "term of its own in the regression's formula"),
        ("y ~ x + np.log(one)", "np.log1p"),
        ("y ~ x + bs(z, knots=[99])", "a knot lies outside the range"),
        ("y ~ x + bs(z, df=1)", "df=1 is too small"),
    ],
)
def test_refusals_say_what_to_write(formula, advice):
    with pytest.raises(atrl.DataError, match=advice):
        model(formula)


@pytest.mark.parametrize(
    ("terms", "advice"),
    [
        ("z + z**2", r"I\(z\*\*2\)"),
        ("z*z", r"I\(z\*\*2\)"),
        ("z-score", r'Q\("z-score"\)'),
        ("v + z - v", r"I\(z - v\)"),
        ("rcs(z, 4)", r"x \+ rcs\(x, 4\)"),
        ("z + g * rcs(z, 3)", "lacks its linear term"),
        ("I(x > 99)", "same on every used row"),
        ("I((z > 0) + (v > 2))", "adds booleans"),
        ("I(~one)", "0 into -1"),
        ("I(one & k)", "bits of a number"),
        ("C(10 * k, Treatment(2))", "level number 3 of 3"),
        ("C(g, Sum(1))", "taken as a position"),
        ("C(g, levels=['q', 'b', 'a', 'c'])", "another is the reference"),
    ],
)
def test_warnings_say_what_to_write(terms, advice):
    with pytest.warns(atrl.AtrlWarning, match=advice):
        model(f"y ~ x + {terms}")


@pytest.mark.parametrize(
    "terms",
    [
        "(z + v + g)**2 - z:v",
        "z * g - z - 1",
        "I((z > 0) ^ (v > 2))",
        "I(one ^ 1)",
        "I(1 * (z > 0) + 1 * (v > 2))",
        "I(one & (z > 0))",
        "C(k, Treatment(3))",
        "C(g, Treatment(-1))",
        "I(C(k))",
        "C(C(g), Sum)",
        "C(C(g, Sum))",
        "patsy.builtins.C(k, Sum)",
        "by_sum(g)",
        "g.isin(['a', '`b`'])",
    ],
)
@pytest.mark.filterwarnings("ignore:.*rows are in the other too")  # on purpose
def test_sound_formulas_are_quiet_and_are_patsys(terms):
    def by_sum(values):
        return patsy.builtins.C(values, patsy.Sum)

    expected = smf.ols(f"y ~ x + {terms}", SOURCE).fit().params
    ours = atrl.IW.from_formula(f"y ~ x + {terms}", SOURCE, SOURCE.drop(columns="x")).fit().params
    assert list(ours.index) == list(expected.index)
    np.testing.assert_allclose(ours, expected, atol=1e-7)


def test_a_borrowed_variable_in_patsys_own_c():
    ours, expected = (model(f"y ~ {t}", unmeasured="k").fit() for t in ("I(C(k))", "C(k)"))
    assert_same(ours, expected, names=False)


@pytest.mark.filterwarnings("ignore::atrl.AtrlWarning")
def test_terms_are_counted_as_patsy_counts_them():
    rng = np.random.default_rng(0)

    def draw(depth):
        if not depth:
            return rng.choice(list("abcde"))
        operator = rng.choice(["+", "+", "-", "*", ":", "/", "**"])
        return f"({draw(depth - 1)} {operator} {2 if operator == '**' else draw(depth - 1)})"

    for text in (draw(3) for _ in range(100)):
        terms = patsy.ModelDesc.from_formula(text).rhs_termlist
        theirs = {frozenset(factor.code for factor in term.factors) for term in terms}
        ours = Expansion("").terms(patsy.parse_formula.parse_formula(text).args[0])
        assert ours | {frozenset()} == theirs, text


@pytest.mark.parametrize(
    ("power", "count"), [(3, "4,526"), (5, "over 10,000"), (30, "over 10,000")]
)
def test_too_many_terms_are_refused_before_they_are_made(power, count):
    with pytest.raises(atrl.DataError, match=f"expands to {count} terms"):
        model(f"y ~ x + ({' + '.join(f'z{j}' for j in range(30))})**{power}")


@pytest.mark.parametrize("term", ["np.log1p(n)", "np.sqrt(n)"])
@pytest.mark.parametrize("most", [8, 200])
@pytest.mark.filterwarnings("ignore:The coefficient of .* rests on")  # the count has a long tail
def test_the_advice_for_a_count_with_zeros_works(term, most):
    counts = np.random.default_rng(0).negative_binomial(0.3, 0.05, len(SOURCE)).clip(0, most)
    source = SOURCE.assign(n=counts)
    with pytest.raises(atrl.DataError, match="is undefined at values") as caught:
        model(f"y ~ n + {term}", source)
    message = str(caught.value)
    if "imputation=" in message:
        advised = eval(message.split("imputation=")[1].removesuffix("."))
        results = model(f"y ~ n + {term}", source, imputation=advised).fit()
    else:
        assert (term, most, "use IW" in message) == ("np.sqrt(n)", 200, True)
        results = atrl.IW.from_formula(f"y ~ n + {term}", source, TARGET).fit()
    assert np.isfinite(results.bse).all()
