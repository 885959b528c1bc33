from tests.advice.conftest import trial

__all__ = ["trial"]
