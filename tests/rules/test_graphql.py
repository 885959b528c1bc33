import pytest

from proxy.rules.graphql import is_query, only_queries


@pytest.mark.parametrize(
    ("document", "expected"),
    [
        ("{ a }", True),
        ("query Q($x: I = {a: 1}) { mutation }", True),
        ('{ a(text: "} mutation {") }', True),
        ("# mutation\nquery { ...F } fragment F on T { a }", True),
        ("mutation { a }", False),
        ("subscription { a }", False),
        ("{ a } mutation { b }", False),
        ('{ a(t: """ \\""" """) } mutation { b }', False),
        ("#\rmutation { a }", False),
        ("{ a", False),
        ("", False),
    ],
)
def test_only_queries(document, expected):
    assert only_queries(document) == expected


@pytest.mark.parametrize(
    ("body", "target", "expected"),
    [
        ('[{"query": "{a}"}, {"query": "{b}"}]', "/", True),
        ('[{"query": "{a}"}, {"query": "mutation{b}"}]', "/", False),
        ('{"query": "mutation{b}", "query": "{a}"}', "/", False),
        ('{"query": "{a}"}', "/?query=mutation%7Bb%7D", False),
        ('{"extensions": {"persistedQuery": {}}}', "/", False),
    ],
)
def test_a_request_in_doubt_is_no_query(body, target, expected):
    assert is_query(body.encode(), {}, target) == expected
