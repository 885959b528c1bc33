import pytest

from proxy.config import RouteSettings, Settings
from proxy.config.settings import RouteRule
from proxy.rules.routes import Router
from proxy.rules.templates import OVERFLOW, Templates


def word(n):
    return "w" + str(n).translate(str.maketrans("0123456789", "ghijklmnop"))


@pytest.mark.parametrize(
    ("path", "name"),
    [
        ("/a/1", "/a/{id}"),
        ("/a/1/", "/a/{id}"),
        ("/%61/1", "/a/{id}"),
        ("/a/fixed", "/a/{id}"),
        ("/a/1/b", "/a/**"),
        ("/a", "/a/**"),
        ("/files/x.json", "/files/*.json"),
        ("/caf%C3%A9", "/café"),
        ("/", "/"),
        ("/ab", "/ab"),
        ("/v2/users/42/posts", "/v2/users/{id}/posts"),
        ("/o/123e4567-e89b-12d3-a456-426614174000", "/o/{id}"),
        ("/o/deadbeefdeadbeef", "/o/{id}"),
        ("/o/alice@example.com", "/o/{id}"),
        ('/o/"}\n', "/o/{id}"),
    ],
)
def test_the_first_match_wins_and_other_paths_get_a_template(path, name):
    paths = ["/a/{id}", "/a/fixed", "/a/**", "/files/*.json", "/café"]
    router = Router(Settings(routes=tuple(RouteRule(path, RouteSettings()) for path in paths)))
    assert router.match(path).name == name


def test_a_segment_with_many_values_becomes_an_identifier():
    templates = Templates(200)
    assert templates.name("/users/alice/repos") == "/users/alice/repos"
    for n in range(40):
        templates.name(f"/users/{word(n)}/repos")
    assert templates.name("/users/alice/repos") == "/users/{id}/repos"
    assert ("/users/alice/repos", "/users/{id}/repos") in templates.retired


def test_many_paths_get_a_bounded_number_of_names():
    templates = Templates(50)
    names = {templates.name(f"/{word(n % 10)}/{word(n % 23)}/{n}") for n in range(1_000_000, 1_020_000)}
    assert len(names) == 51
    assert OVERFLOW in names


async def test_counts_move_to_the_successor_of_a_retired_route(start):
    proxy = await start()
    for n in range(40):
        await proxy.get(f"/users/{word(n)}")
    await proxy.app.tick()
    assert (await proxy.get(f"/users/{word(0)}")).hit
    assert list(proxy.cache.routes.states) == ["/users/{id}"]
    assert await proxy.metric("requests_total", route="/users/{id}") == 41
