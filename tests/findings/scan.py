"""Which kinds of finding Python source can raise."""

import ast
import re
from itertools import product

COPY = re.compile(r"(Finding|Hint)\(\*\*asdict\(\w+\)\)")


def kinds_in(sources):
    """The kinds passed to `Finding`, to `Hint`, or to any function of a `kind` and a `message`.

    An unknown part of an f-string becomes `*`. A kind of which nothing is known is a ValueError.
    """
    positions = {"Finding": 0, "Hint": 0} | {
        function.name: parameters(function).index("kind")
        for source in filter(re.compile(r"def \w+\([^)]*\bkind\b[^)]*\bmessage\b").search, sources)
        for function in Module(source).functions
        if {"kind", "message"} <= set(parameters(function))
    }
    mentions = re.compile(rf"\b({'|'.join(positions)})\b").search
    return {k for source in filter(mentions, sources) for k in Module(source).kinds(positions)}


class Module:
    def __init__(self, source):
        nodes = list(ast.walk(ast.parse(source)))
        self.functions, self.calls, self.assignments, self.attributes = (
            [node for node in nodes if type(node) is wanted]
            for wanted in (ast.FunctionDef, ast.Call, ast.Assign, ast.Attribute)
        )
        self.scopes = {n: f for f in self.functions for n in range(f.lineno, f.end_lineno + 1)}

    def kinds(self, positions):
        """`positions` has the place of the kind among each function's arguments."""
        uncalled = {node for node in self.attributes if node.attr in positions}
        for call in self.calls:
            for callee in self.values(call.func):
                uncalled.discard(callee)
                if name(callee) in positions and ast.unparse(callee) != "warnings.warn":
                    yield from self.kinds_of(call, positions[name(callee)], positions)
        if uncalled:
            raise unknown(uncalled.pop())

    def kinds_of(self, call, position, positions):
        """The kinds of one call; none if it copies a finding or passes on its caller's kind."""
        if COPY.fullmatch(ast.unparse(call)):
            return
        kind, message = argument(call, position, "kind"), argument(call, position + 1, "message")
        forwarded = ast.unparse(kind) == "kind" and name(self.scopes.get(call.lineno)) in positions
        copied = ast.unparse(kind).replace("kind", "message") == ast.unparse(message)
        if forwarded or (copied and isinstance(kind, ast.Attribute | ast.Subscript)):
            return
        for text in self.texts(kind):
            if not text.strip("* "):
                raise unknown(call)
            yield text

    def texts(self, node):
        for value in self.values(node):
            if isinstance(value, ast.JoinedStr):
                parts = [p.value if isinstance(p, ast.FormattedValue) else p for p in value.values]
                yield from map("".join, product(*map(self.texts, parts)))
            else:
                yield str(value.value) if isinstance(value, ast.Constant) else "*"

    def values(self, node, seen=()):
        """What an expression may stand for, by conditions, assignments and this module's calls."""
        if isinstance(node, ast.IfExp):
            return self.values(node.body, seen) + self.values(node.orelse, seen)
        if not isinstance(node, ast.Name) or node in seen:
            return [node]
        scope = self.scopes.get(node.lineno)
        visible = (a for a in self.assignments if self.scopes.get(a.lineno) in (scope, None))
        found = [value for a in visible for target, value in pairs(a) if name(target) == node.id]
        if scope and node.id in parameters(scope):
            calls = [call for call in self.calls if name(call.func) == scope.name]
            found += [argument(call, parameters(scope).index(node.id), node.id) for call in calls]
        return [value for each in found for value in self.values(each, (*seen, node))] or [node]


def name(node):
    return getattr(node, "id", None) or getattr(node, "attr", None) or getattr(node, "name", None)


def pairs(assignment):
    """Each target of an assignment with its value. `a, b = x, y` gives two pairs."""
    for target in assignment.targets:
        if isinstance(target, ast.Tuple) and isinstance(assignment.value, ast.Tuple):
            yield from zip(target.elts, assignment.value.elts, strict=False)
        else:
            yield target, assignment.value


def parameters(function):
    return [each.arg for each in function.args.args if each.arg != "self"]


def argument(call, position, keyword):
    """The expression that is passed, or the call itself if that cannot be seen."""
    named = [each.value for each in call.keywords if each.arg == keyword]
    return next(iter([*named, *call.args[position:]]), call)


def unknown(node):
    return ValueError(f"Cannot work out the kind in line {node.lineno}: {ast.unparse(node)}")
