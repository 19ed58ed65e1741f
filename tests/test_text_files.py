"""Files give the letters that were typed, however short they are, or say why not."""

import random

import pytest

import evodyn as ed
from evodyn._model.text_files import text_of

WESTERN = ["é", "°C", "µ", "Fläche", "×", "²", "–", "“a”", "±", "ß", "·", "½"]
FORMULAS = [*"αβδλμξσφΔΣ−₁ᵢ∑√≤🐟\u200b", *WESTERN]
LAYOUTS = "{};x\n1;2", "K,x,{}\n1,2,3\n", "dN/dt = N * ({} - N)", "1,0.5,a\n" * 400 + "{}"
PYTHON = """import evodyn as ed
model = ed.Model.from_fitness(lambda y, x, p: 0.0, {{"x": ed.Trait(0.0)}}, {{"{}": 2.0}})  # °C
"""
EQUATIONS = "dN/dt = N * (1 - N)  # °C\nspecies N = 1\n{} = 2\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
def test_a_few_letters_among_formulas(encoding, tmp_path):
    draw, path = random.Random(0), tmp_path / "file"
    letters = WESTERN if encoding == "cp1252" else FORMULAS
    for _ in range(200):
        text = draw.choice(LAYOUTS).format(" ".join(draw.choices(letters, k=draw.randint(1, 6))))
        path.write_bytes(text.encode(encoding))
        assert text_of(path) == (text, encoding == "cp1252")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("name", "source"), [("m.py", PYTHON), ("m.txt", EQUATIONS)])
def test_model_files(name, source, tmp_path):
    path = tmp_path / name
    for encoding, letter in ("utf-8-sig", "σ"), ("utf-16", "σ"), ("cp1252", "K"):
        path.write_bytes(source.format(letter).replace("\n", "\r\n").encode(encoding))
        assert ed.load_model(path).params == {letter: 2}
    path.write_bytes(source.format("α").encode("cp1253"))
    with pytest.warns(UserWarning, match="Read as Windows-1252, it has the names .'á'"):
        ed.load_model(path)
    path.write_bytes(source.format("K").encode("utf-16-le"))
    with pytest.raises(ed.ModelError, match=f"{name}: .* byte-order mark"):
        ed.load_model(path)
