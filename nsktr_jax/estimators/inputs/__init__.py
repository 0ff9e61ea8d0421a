"""Checks on what the estimators are given, and the names that it carries."""
