"""From files and containers to samples: formats, columns and their roles, texts and pictures."""
