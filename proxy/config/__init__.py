"""Settings: what they are, and how flags, variables and a YAML file become them."""

from proxy.config.load import load
from proxy.config.settings import Credentials, Mode, OriginTtl, Policy, RouteSettings, Settings

__all__ = ["Credentials", "Mode", "OriginTtl", "Policy", "RouteSettings", "Settings", "load"]
