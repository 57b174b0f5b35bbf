"""The commands for those who write plugins: `new` starts a package, and `verify` checks it."""
