"""Least-squares fits of sources: starts, closed forms and covariances."""
