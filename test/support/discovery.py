"""The one failure that earns a test a second try."""


class DiscoveryError(Exception):
    """Healthy processes did not find each other. DDS does not promise that they will."""
