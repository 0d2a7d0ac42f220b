"""Read a score's formula as a weight on the bid and a bonus, each a sum of products.

That is read from the syntax, as `LEAST(bid, 50)` looks linear at any small bids. A parameter that
is a coefficient or an exponent is set apart, so that DuckDB evaluates the rest once for a grid.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product

from pipeline.sql.engine import SqlError
from pipeline.sql.expression import columns_of, parsed_expression, sql_of
from pipeline.sql.row_wise import Node

_MOST_PRODUCTS = 8
_LINEAR = "1"
_POWERS = ("^", "**", "pow", "power")
_REMEDY = (
    "Write it as bid * weight + bonus, or as bid ^ power * weight. To cap or scale bids, use "
    "bid_scale"
)


@dataclass(frozen=True)
class Product:
    """Pieces of SQL that are multiplied together."""

    coefficients: tuple[str, ...] = ()
    """Those that name no column."""
    factors: tuple[str, ...] = ()
    powers: tuple[tuple[str, str], ...] = ()
    """Each base, with an exponent that names no column."""
    bid: str | None = None
    """The exponent on the bid, if the product has the bid."""

    def __mul__(self, other: "Product") -> "Product":
        both = self.bid and other.bid and f"({self.bid}) + ({other.bid})"
        return Product(
            self.coefficients + other.coefficients,
            self.factors + other.factors,
            self.powers + other.powers,
            both or self.bid or other.bid,
        )

    @property
    def sql(self) -> str:
        """The product without its bid."""
        powers = (f"({base}) ^ ({exponent})" for base, exponent in self.powers)
        return multiplied((*self.coefficients, *self.factors, *powers))


@dataclass(frozen=True)
class Score:
    """A score that is (weight × bid + bonus) ^ `power`. It has no bonus unless the power is 1."""

    weight: tuple[Product, ...]
    bonus: tuple[Product, ...]
    power: str = _LINEAR


def multiplied(pieces: tuple[str, ...]) -> str:
    if len(pieces) == 1:
        return pieces[0]
    return " * ".join(["1::DOUBLE", *(f"({piece})" for piece in pieces)])


@lru_cache(maxsize=256)
def score_of(text: str, bids: frozenset[str], constants: frozenset[str]) -> Score:
    """Take a formula apart, given the lower-case names of the bid and of constant parameters."""
    products = _Reader(bids, constants).products(parsed_expression(text))
    weight = tuple(replace(each, bid=None) for each in products if each.bid)
    bonus = tuple(each for each in products if not each.bid)
    powers = {each.bid for each in products if each.bid}
    if not powers:
        raise SqlError(f"it does not name the bid, so no price follows from it. {_REMEDY}")
    if powers == {_LINEAR}:
        return Score(weight, bonus)
    if bonus or len(powers) > 1:
        raise SqlError(f"it adds a term to a power of the bid. {_REMEDY}")
    power = powers.pop()
    only = weight[0] if len(weight) == 1 else Product(factors=(_added(weight),))
    rest = multiplied(only.coefficients + only.factors)
    bases = [*only.powers, (f"CASE WHEN {rest} > 0 THEN {rest} END", _LINEAR)]
    roots = tuple((base, f"({exponent}) / ({power})") for base, exponent in bases)
    return Score((Product(powers=roots),), (), power)


def _operands(node: Node) -> list[Node]:
    """A function's arguments, which DuckDB's trees called children before they had names."""
    named = [argument["expression"] for argument in node.get("arguments", ())]
    return named or node.get("children", [])


def _added(products: tuple[Product, ...] | list[Product]) -> str:
    return " + ".join(f"({each.sql})" for each in products) or "0"


@dataclass(frozen=True)
class _Reader:
    bids: frozenset[str]
    constants: frozenset[str]

    def products(self, node: Node) -> list[Product]:
        names = self._names(node)
        if not names & self.bids:
            expanded = self._expanded(node) if names & self.constants < names else None
            is_useful = expanded and names & self.constants and len(expanded) <= _MOST_PRODUCTS
            return expanded if expanded and is_useful else [self._whole(sql_of(node), node)]
        if node["class"] == "COLUMN_REF":
            return [Product(bid=_LINEAR)]
        if (expanded := self._expanded(node)) is None:
            raise SqlError(f"{sql_of(node)} is not linear in the bid, or a power of it. {_REMEDY}")
        return expanded

    def _names(self, node: Node) -> set[str]:
        return {name.lower() for name in columns_of(node)}

    def _has_bid(self, node: Node) -> bool:
        return bool(self._names(node) & self.bids)

    def _whole(self, sql: str, node: Node) -> Product:
        is_constant = self._names(node) <= self.constants
        return Product(coefficients=(sql,)) if is_constant else Product(factors=(sql,))

    def _expanded(self, node: Node) -> list[Product] | None:
        """The products that add up to an operation, or None if it cannot be multiplied out."""
        if node["class"] == "CASE":
            checks = [(check["when_expr"], check["then_expr"]) for check in node["case_checks"]]
            return self._by_case(checks, node["else_expr"]) if self._has_bid(node) else None
        if node["class"] == "CAST":
            is_exact = sql_of(node).endswith(" AS DOUBLE)") and self._has_bid(node)
            return self.products(node["child"]) if is_exact else None
        match node.get("function_name", "").lower(), _operands(node):
            case "+", operands:
                return [each for operand in operands for each in self.products(operand)]
            case "-", [*first, last]:
                negated = [each * Product(("-1",)) for each in self.products(last)]
                return [each for operand in first for each in self.products(operand)] + negated
            case "*", [left, right]:
                return [a * b for a, b in product(self.products(left), self.products(right))]
            case "/", [above, below] if not self._has_bid(below):
                reciprocal = self._whole(f"1 / ({sql_of(below)})", below)
                return [each * reciprocal for each in self.products(above)]
            case "if", [when, then, otherwise] if self._has_bid(node):
                return self._by_case([(when, then)], otherwise)
            case "sqrt", [base]:
                return self._raised(base, "0.5")
            case name, [base, power] if name in _POWERS and self._names(power) <= self.constants:
                return self._raised(base, sql_of(power))
        return None

    def _raised(self, base: Node, exponent: str) -> list[Product] | None:
        if not self._has_bid(base):
            return [Product(powers=((sql_of(base), exponent),))]
        first, *others = products = self.products(base)
        if exponent == _LINEAR:
            return products
        if any(each.bid != first.bid for each in others):
            return None
        return [
            Product(powers=((_added(products), exponent),), bid=f"({first.bid}) * ({exponent})")
        ]

    def _by_case(self, checks: list[tuple[Node, Node]], otherwise: Node) -> list[Product] | None:
        """Give a CASE a product for each power of the bid, unless the bid decides the branch."""
        if any(self._has_bid(when) for when, _ in checks):
            return None
        heads = [*(f"WHEN {sql_of(when)} THEN" for when, _ in checks), "ELSE"]
        branches = [*(then for _, then in checks), otherwise]
        by_branch, cases = list(map(self.products, branches)), []
        for bid in dict.fromkeys(each.bid for products in by_branch for each in products):
            sums = (_added([each for each in own if each.bid == bid]) for own in by_branch)
            body = " ".join(f"{head} {total}" for head, total in zip(heads, sums, strict=True))
            cases.append(Product(factors=(f"CASE {body} END",), bid=bid))
        return cases
