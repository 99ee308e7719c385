"""Sphinx extensions that give the manual its pictures, its notebooks and its API reference."""
