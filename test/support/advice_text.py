"""Advice as a user reads it off the terminal."""

import re
import shlex

from plants import ROOT

SLUGGISH = ROOT / "test" / "data" / "sluggish"


def flags(overrides):
    return [word for override in overrides for word in ("--set", override)]


def offered_changes(text):
    """The assignments of each line that has any, as a shell would split them."""
    return [shlex.split(found)[1::2] for found in re.findall(r"(?m): (--set .*)$", text)]


def causes(text):
    return re.findall(r"(?m)^(?:held back|also) by ([^:]+):", text)
