"""A model's equations as MathML, which browsers draw with no script and no fetched font."""

import re
from html import escape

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

    def line(self, line: list[Statement]) -> str:
        keyword, _, right, heading, bounds = line[0]
        if keyword == "period":
            return _tag("mrow", _word("period "), self.bare(right))
        start = _word(f"{keyword} ") if keyword else ""
        if heading and keyword == "stage":
            start += self.set(line[0].left) + _word(" of ") + self.set(heading) + _word(" from ")
            start, line = start + self.bare(right) + _word(": "), line[1:]
        elif heading and keyword != "trait":
            start += self.bare(heading) + _word(": ")
        body = (_sign(",") + _word(" ")).join(map(self._statement, line))
        end = _sign("∈") + _fenced(self._each(bounds), "[", "]") if bounds else ""
        return _tag("mrow", start, body, end)

    def _statement(self, statement: Statement) -> str:
        left = self.bare(statement.left)
        if not statement.keyword and (flow := equation_of(statement)) and flow.time == "continuous":
            d = '<mi mathvariant="normal">d</mi>'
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
        if ours and len(parts) == 1 and one.text in (*SUMS, "sqrt", "abs"):
            inside = self.bare(parts[0])
            if one.text in SUMS:
                term = inside if parts[0].kind in ("factors", "name") else _fenced(inside)
                return _tag("mrow", "<munder><mo>∑</mo><mi>j</mi></munder>", term)
            return _tag("msqrt", inside) if one.text == "sqrt" else _fenced(inside, "|", "|")
        name = self._name(one.text, [self.bare(index) for index in one.indices])
        return _tag("mrow", name, _fenced(self._each(parts))) if one.called else name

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
