"""Tests of whether differences in loss are real. They all start from a table of periods by models."""
