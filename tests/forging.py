"""Changing one value deep inside a certificate's JSON."""

import copy
import functools
import json

import numpy as np
import pytest

from sosctrl.certificate.format import encode

LAST = ["theorem", "steps", -1]
WITNESS = [*LAST, "witness"]
GRAPH = [*WITNESS, "graph"]


def stored(solution):
    return json.loads(json.dumps(encode(solution.certificate)))


def altered(data, path, change):
    data = copy.deepcopy(data)
    *parents, key = path
    holder = functools.reduce(lambda node, step: node[step], parents, data)
    holder[key] = change(holder[key]) if callable(change) else change
    return data


def scaled(factor):
    return lambda values: (factor * np.array(values)).tolist()


def breaks(hypothesis, *case):
    """A forgery of one hypothesis that docs/certificates.rst names."""
    return pytest.param(*case, id=hypothesis)
