"""Reads JSON-LD documents, one to a line, into one graph, and prints the rows of each query."""

import json
import sys

from rdflib import PROV, RDFS, XSD, Graph
from rdflib.query import ResultRow

graph = Graph()
for line in sys.stdin:
    graph.parse(data=line, format="json-ld")

# rdflib's list of the terms of PROV-O raises an error for any other.
for triple in graph:
    for term in map(str, triple):
        if term.startswith(str(PROV)):
            PROV[term.removeprefix(str(PROV))]

prefixes = {"prov": PROV, "rdfs": RDFS, "xsd": XSD, "host": "urn:stagehost:"}
answers = []
for query in sys.argv[1:]:
    rows = [
        row for row in graph.query(query, initNs=prefixes) if isinstance(row, ResultRow)
    ]
    answers.append(sorted(" ".join(map(str, row)) for row in rows))
print(json.dumps(answers))
