"""Real parts for tests: an upstream, a client, Redis servers, and a clock that the test moves."""
