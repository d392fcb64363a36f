"""Designs and costs for networks too large for dense matrices. Importing this loads Numba."""

from sparsegain.model_based.sparse.assessment import SparseAnalysis, assess
from sparsegain.model_based.sparse.design import certify, design_sparse
from sparsegain.model_based.sparse.neighbourhoods import candidate_links
from sparsegain.model_based.sparse.oracle import SparseOracle
from sparsegain.results import Assessment

__all__ = [
    "Assessment",
    "SparseAnalysis",
    "SparseOracle",
    "assess",
    "candidate_links",
    "certify",
    "design_sparse",
]
