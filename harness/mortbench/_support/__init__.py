"""What every stage needs, whatever its subject: errors, messages, text, files and arrays."""
