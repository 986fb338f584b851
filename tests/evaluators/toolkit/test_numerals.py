"""How numeric_match reads the numbers in outputs and references."""

import re

import pytest

from pytest_potato_eval.errors import PotatoEvalError
from pytest_potato_eval.evaluators import build_evaluator


def cases(text):
    return text.split(" | ")


SPELLINGS = {
    7250: r"7{,}250 | 7,\!250 | 7\,250 | 7\;250 | 7\ 250 | 7{,}\!250 | \$7,250.00 | US$7,250 | ７，２５０"
    r" | ٧٬٢٥٠ | 7.25 \times 10^{3} | 7.25\cdot10^3 | 7.25×10³ | 7.25 x 10^3 | 7.25 thousand"
    " | 7\u2009250 | 7\u00a0250 | 7\u202f250",
    -5: r"答案是-5 | –5 | −5 | －５ | 答えは-5です | คำตอบคือ-5 | 답은-5입니다 | -\$5 | \$-5 | -€5 | x = - 5"
    r" | $- 5$ | \(-5\) | **-5** | -5^\circ\text{C} | negative 5 | 负5 | -\,5 | \text{-5} | -5℃ | x=-5",
    0.75: r"\frac{3}{4} | \dfrac{3}{4} | \tfrac 3 4 | \frac34 | \frac3{4} | $\frac{3}{4}$ | ¾ | ³⁄₄ | 3⁄4"
    r" | 3 / 4 | \frac{-3}{-4} | ٠٫٧٥ | ０．７５ | 答案是.75 | 7.5 \times 10^{-1} | 7.5×10⁻¹"
    r" | \left(\frac{3}{4}\right) | \displaystyle\frac{1.5}{2}",
    -2.5: r"-\frac{5}{2} | \frac{-5}{2} | -2\frac{1}{2} | -2\,\tfrac12 | -2 1/2 | −2½ | -2 ½",
    36: r"36 cm^2 | 36 cm^{3} | 36 m² | 36m2 | 36㎡ | 36 m/s^2 | 36 m·s⁻¹ | 36\text{ cm}^2 | 36^\circ | 36°"
    r" | 36\,\mathrm{cm^{2}} | 36~\text{m}/\text{s}^{2} | 36^{\circ} | 36\% | 36 kg of CO2 | 36 g of H₂O"
    r" | 36 kg CO_2 | 36\,\frac{\text{m}}{\text{s}^2} | 36 \text{ square units} | 36 units^2 | ３６ | ٣٦"
    r" | ३६ | ๓๖ | 面积是36平方厘米 | 36千克 | 답은 36개 | $$36$$ | \[ 36 \] | \mathbf{36} | 36^{th} | 36th"
    r" | $36/hour | 36 a day | x \approx 36 | 36 \mu m | 36 см² | 36 m<sup>2</sup> | _36_ | *36* | +36",
    1024: r"2^{10} | 2^10 | 2¹⁰ | 2**10 | 2^(10) | 2<sup>10</sup>",
    300000: "30万 | 3,00,000 | 30만 원 | 3แสน | 0.3 million",
}
NOT_NUMBERS = cases(
    r"\sqrt{2} | \sqrt2 | \sqrt[3]{8} | 3\sqrt{2} | √2 | sqrt(2) | sqrt2 | 2\pi | 2π | 2 pi | \pi/2 | 2x"
    r" | \frac{x}{4} | \frac{4}{x} | \frac{\pi}{2} | \frac{1}{2}x | \frac{1}{2\sqrt{3}} | \frac{1}{0} | x/4"
    r" | 4/x | 2^{n} | 2^n | 2ⁿ | 2^{n+1} | 2^{1/2} | 2^0.5 | 2^3^2 | (-2)^2 | e^2 | x² | 3x^2 | x**2 | x_1"
    r" | x_{1} | x₁ | 101_2 | x - 5 | x-5 | 5 - x | 7 − 5 | 7 -5 | 2 + 3 | 2 * 3 | 2 \times 3 | 3x4 | 3 x 4"
    r" | 2 + 3i | 2ab | 5m + n | 2(3) | f(2) | \log_2 8 | \ln 2 | \sin 30^\circ | \binom{5}{2} | \pm 5"
    r" | 5 \pm 2 | x > 5 | x \le 5 | x ≥ 5 | (3, 5) | [0, 5) | 0.\overline{3} | 3{,}5 | 1.2.3 | 7 250 | 3:45"
    r" | 2024-01-05 | 1/2/3 | 2\frac{3}{2} | \frac345 | 3万5000 | 3分之2 | 5k | 5 squared | 10 minus 5 | —5"
    r" | \begin{pmatrix} 1 \\ 2 \end{pmatrix} | 1e999999999 | 9^{9^{9}} | 9^{999999999} | 2 \times 10^{n}"
    r" | 7-5 | 1/2-3 | \sqrt2-3 | 2^10-11 | 2 a | |-5|"
)
FRAMES = ["{}", "After 9 steps, the answer is {}.", r"So $\boxed{{{}}}$, as in step 9."]


def run(outputs, reference, **params):
    return build_evaluator("numeric_match", params).evaluate(outputs=outputs, reference_outputs=reference)


@pytest.mark.parametrize(
    ("text", "value"), [(text, value) for value, texts in SPELLINGS.items() for text in cases(texts)]
)
def test_a_spelling_is_read_on_both_sides(text, value):
    assert run(value, text).score == 1
    for frame in FRAMES:
        assert run(frame.format(text), value).score == 1, frame
        assert run(frame.format(text), -value).score == 0, frame


@pytest.mark.parametrize("text", NOT_NUMBERS)
def test_what_is_no_plain_number_matches_nothing(text):
    for frame in FRAMES:
        assert run(frame.format(text), 0, tolerance=1e300).comment.startswith("no number"), frame
    with pytest.raises(PotatoEvalError, match="not one number"):
        run("1", text)


@pytest.mark.parametrize(
    "text",
    cases(
        "3–5 | 3-5 | 3 – 5 | 3--5 | $3-$5 | 3%-5% | 3个-5个 | 3 m-5 m | 3~5 | Total - 5 | Steps:\n- 5"
        " | <answer>5</answer> | <<2+3=5>>5 | 10/2 -> 5 | It is 5! | 第3题，5 | x_1 = 5 | 1. 5 | Step 1: 5"
        ' | {"answer":5} | **Answer:** 5 | 答案是**5** | It is (5). | 5 - that is all | √25 = 5 | > 5'
        " | 2°C-5°C | 5 T-shirts | 5 p.m. | 5 M&Ms"
    ),
)
def test_ranges_and_punctuation_leave_a_number_positive(text):
    assert run(text, 5).score == 1


@pytest.mark.parametrize(
    ("text", "value"),
    [
        (r"\boxed{3} was wrong, so \boxed{5}, by rule 7", 5),
        (r"\boxed{x_1 = 5} 7", 5),
        (r"\boxed{2 + 3 = 5}", 5),
        (r"\text{\boxed{5}}", 5),
        (r"\boxed{\textbf{(B) } 5}", 5),
        (r"-\boxed{5}", -5),
        (r"\boxed{- 5}", -5),
        (r"\boxed{-\$15}", -15),
        ("\\[\n\\boxed{5}\n\\]\n- 7 was the input", 5),
    ],
)
def test_the_last_box_wins_on_both_sides(text, value):
    assert run(text, value).score == run(value, text).score == 1


@pytest.mark.parametrize(
    "text",
    cases(
        r"\boxed{} 5 | \boxed{5 | \boxed{none} 5 | \boxed{3, 5} | \boxed{3-5} | \boxed{x=3, y=5} | \boxed{5!}"
        r" | \boxed{5}\pi | \sqrt{\boxed{5}} | 2^{\boxed{5}} | \boxed{3 \text{ or } x = 5}"
    ),
)
def test_a_box_without_one_number_matches_nothing(text):
    assert run(text, 0, tolerance=1e300).comment.startswith("no number")


def test_a_pattern_overrides_the_box():
    assert run(r"\boxed{3} A: \frac12", 0.5, pattern=r"A: (.*)").score == 1


@pytest.mark.parametrize(
    "piece",
    [*"9{( -$²,x万*", "1,", "1 ", r"1\,", r"\,111", "9^{", "m^2", r"\boxed{", r"\text{", r"\frac{1", "<a"],
    ids=re.escape,
)
def test_a_long_run_of_one_piece_is_scored(piece):
    """It is past the limits of recursion and of `int`. benchmarks/bench_numerals.py times the same texts."""
    assert run("1" + piece * (50_000 // len(piece)) + "1", 123).score == 0
