"""Reading tables as people save them. This package knows file formats and spellings, and nothing about mortality."""
