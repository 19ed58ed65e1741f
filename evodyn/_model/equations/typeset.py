"""A model's equations as MathML, which browsers draw with no script and no fetched font."""

import re
from html import escape

from evodyn._model.equations.binding import Binding
from evodyn._model.equations.declarations import equation_of
from evodyn._model.equations.functions import FUNCTIONS, SUMS
from evodyn._model.equations.spelling import GREEK
from evodyn._model.equations.syntax import Expression, Statement, parse

_SIGNS = {"-": "−", "*": "⋅", "<=": "≤", ">=": "≥", "==": "=", "!=": "≠"}
_WORDS = {"and", "or", "not"}


def mathml(text: str) -> str:
    """One `<math>` element for each statement, without the comments. All of it is escaped."""
    lines = parse(text)
    setter = _Setter([statement for line in lines for statement in line])
    return "\n".join(f'<math display="block">{setter.line(line)}</math>' for line in lines)


def _tag(name: str, *children: str) -> str:
    return f"<{name}>{''.join(children)}</{name}>"


def _leaf(name: str, text: str) -> str:
    return _tag(name, escape(text))


def _word(text: str) -> str:
    return _leaf("mtext", text.replace(" ", "\xa0"))


def _sign(sign: str) -> str:
    return _word(f" {sign} ") if sign in _WORDS else _leaf("mo", _SIGNS.get(sign, sign))


def _number(typed: str) -> str:
    digits, _, exponent = typed.lower().partition("e")
    if not exponent:
        return _leaf("mn", digits.replace("-", "−"))
    power = _tag("msup", "<mn>10</mn>", _number(str(int(exponent))))
    return power if digits == "1" else _tag("mrow", _leaf("mn", digits), "<mo>×</mo>", power)


def _listed(items: list[str]) -> str:
    return _tag("mrow", _sign(",").join(items))


def _fenced(inside: str, left: str = "(", right: str = ")") -> str:
    # A stretchy bracket is drawn too wide round a short term, where no maths font is installed.
    tall = "" if re.search("<mfrac|<munder|<mtable", inside) else ' stretchy="false"'
    return _tag("mrow", f"<mo{tall}>{left}</mo>", inside, f"<mo{tall}>{right}</mo>")


class _Setter:
    def __init__(self, statements: list[Statement]) -> None:
        named = [one.left for one in statements if one.keyword not in ("period", "at", "rate")]
        named += [one.heading for one in statements if one.heading and one.keyword == "species"]
        self._own = {name.text for one in named for name in one.names()} - {"t"}
        plain = (one for one in statements if not one.keyword and not equation_of(one))
        definitions = {one.left.text: one for one in plain if one.left.kind == "name"}
        indices = {one.left.text for one in statements if one.keyword in ("index", "space")}
        self._places = {one.left.text for one in statements if one.keyword == "space"}
        # A parameter may have the name of an index over morphs.
        definitions = {name: one for name, one in definitions.items() if one.right.names()}
        ends = (end for one in statements if one.keyword == "index" for end in one.bounds)
        options = {name.text for end in ends for name in end.names()}
        self._binding = Binding(definitions, indices, options, self._own)
        self._arguments: set[str] = set()
        self._held: set[str | None] = set()  # the indices that a sum here does not run over

    def line(self, line: list[Statement]) -> str:
        keyword, _, right, heading, bounds, manner = line[0]
        if keyword in ("index", "space"):
            return self._range(line)
        if keyword == "period":
            return _tag("mrow", _word("period "), self.bare(right))
        start = _word(f"{keyword} ") if keyword else ""
        if heading and keyword == "stage":
            start += self.set(line[0].left) + _word(" of ") + self.set(heading) + _word(" from ")
            start, line = start + self.bare(right) + _word(": "), line[1:]
        elif heading and keyword != "trait":
            start += self.bare(heading) + _word(": ")
        body = (_sign(",") + _word(" ")).join(map(self._statement, line))
        limits = _fenced(self._each(bounds), "[", "]") if bounds else _word(manner) * bool(manner)
        return _tag("mrow", start, body, _sign("∈") * bool(limits), limits)

    def _range(self, line: list[Statement]) -> str:
        keyword, _, _, _, bounds, manner = line[0]
        names = _listed([self.set(one.left) for one in line])
        if keyword == "index":
            first, last = map(self.bare, bounds)
            values = _sign("=") + _listed([first, _sign("…"), last])
        else:
            values = _sign("∈") + _fenced(self._each(bounds), "[", "]")
        return _tag("mrow", _word(f"{keyword} "), names, values, _word(f" {manner}") * bool(manner))

    def _statement(self, statement: Statement) -> str:
        flow = None if statement.keyword else equation_of(statement)
        target = flow.target if flow else statement.left
        self._arguments = set() if flow else {one.text for one in target.parts}
        self._held = {one.word for one in target.indices}
        if not (flow and [one.word for one in target.indices[:1]] == ["j"]):
            self._held.add("i")
        left = self.bare(statement.left)
        if flow and flow.time == "continuous":
            d = f'<mi mathvariant="normal">{"∂" if self._held & self._places else "d"}</mi>'
            left = _tag(
                "mfrac", _tag("mrow", d, self.set(flow.target)), _tag("mrow", d, "<mi>t</mi>")
            )
        if statement.keyword == "trait" and statement.heading:
            left += _word(" of ") + self.set(statement.heading)
        return (
            left + _sign("∼" if statement.keyword == "noise" else "=") + self.bare(statement.right)
        )

    def bare(self, one: Expression) -> str:
        """Without outer brackets, which the layout makes needless."""
        while one.kind == "group":
            one = one.parts[0]
        return self.set(one)

    def _each(self, parts: tuple[Expression, ...]) -> str:
        return _listed([self.bare(part) for part in parts])

    def set(self, one: Expression) -> str:
        if one.kind == "number":
            return _number(one.text)
        if one.kind == "name":
            return self._use(one)
        if one.kind == "group":
            return _fenced(self.set(one.parts[0]), *one.signs)
        if one.kind == "list":
            return _fenced(self._each(one.parts), "[", "]")
        if one.kind == "power":
            base, power = one.parts
            raised = base.kind == "number" and "e" in base.text.lower()
            closed = _fenced(self.set(base)) if raised else self._closed(base)
            return _tag("msup", closed, self.bare(power))
        if one.kind == "factors":
            return self._product(one)
        signs = one.signs if len(one.signs) == len(one.parts) else ("", *one.signs)
        items = []
        for sign, part in zip(signs, one.parts, strict=True):
            items += [_sign(sign) * bool(sign), self.set(part)]
        return _tag("mrow", *items)

    def _product(self, one: Expression) -> str:
        """Each divisor goes under the factor before it."""
        groups = [[one.parts[0]]]
        for sign, part in zip(one.signs, one.parts[1:], strict=True):
            if sign == "/":
                groups[-1].append(part)
            else:
                groups.append([part])
        factors = []
        for top, *below in groups:
            if not below:
                factors.append(self.set(top) if top is one.parts[-1] else self._closed(top))
                continue
            minus = top.kind == "signed" and top.signs == ("-",) and not factors
            under = _sign("*").join(map(self._closed if below[1:] else self.bare, below))
            fraction = _tag("mfrac", self.bare(top.parts[0] if minus else top), _tag("mrow", under))
            factors.append(_tag("mrow", _sign("-"), fraction) if minus else fraction)
        return _tag("mrow", _sign("*").join(factors))

    def _closed(self, one: Expression) -> str:
        """With brackets round a sum, which would seem to take in what follows it."""
        last = one
        while last.kind == "signed":
            last = last.parts[0]
        return _fenced(self.set(one)) if last.called and last.text in SUMS else self.set(one)

    def _use(self, one: Expression) -> str:
        parts, ours = one.parts, one.text not in self._own
        if ours and len(parts) == 1 and one.text in SUMS:
            return self._sum(parts[0])
        if ours and len(parts) == 1 and one.text in ("sqrt", "abs"):
            inside = self.bare(parts[0])
            return _tag("msqrt", inside) if one.text == "sqrt" else _fenced(inside, "|", "|")
        name = self._name(one.text, [self.bare(index) for index in one.indices])
        return _tag("mrow", name, _fenced(self._each(parts))) if one.called else name

    def _sum(self, term: Expression) -> str:
        """With the indices that it runs over. That over space is an integral."""
        names = self._binding.standing(term, self._arguments).indices - self._held
        outer, self._held = self._held, self._held | names
        inside = self.bare(term) if term.kind in ("factors", "name") else _fenced(self.bare(term))
        self._held = outer
        places, others = sorted(names & self._places), sorted(names - self._places)
        signs = "<mo>∫</mo>" * len(places)
        if others or not places:
            below = [self._name(name, []) for name in others]
            signs = (
                _tag("munder", "<mo>∑</mo>", below[0] if len(below) == 1 else _listed(below))
                + signs
            )
        steps = (_word(" d") + self._name(name, []) for name in places)
        return _tag("mrow", signs, inside, *steps)

    def _name(self, name: str, indices: list[str]) -> str:
        if name not in self._own and name in (*FUNCTIONS, "inf"):
            return _leaf("mi", "∞" if name == "inf" else name)
        found = re.fullmatch(r"([^\W\d_]+)(?:_(\w+)|([0-9]+))", name)
        stem, low = (found[1], found[2] or found[3]) if found else (name, "")
        # Two names stay distinct, such as beta and β, or K_1 and K1.
        if {f"{stem}{low}", f"{stem}_{low}"} <= self._own:
            stem, low = (stem, low) if "_" in name else (name, "")
        if stem in GREEK and name.replace(stem, GREEK[stem], 1) not in self._own:
            stem = GREEK[stem]
        below = [_leaf("mn" if low.isdigit() else "mi", low)] * bool(low) + indices
        return _tag("msub", _leaf("mi", stem), _listed(below)) if below else _leaf("mi", stem)
