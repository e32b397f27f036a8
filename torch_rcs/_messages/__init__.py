"""What the user is told: refusals, missing extras, progress, and their wording."""
