"""The solution that users hold: findings, with their pictures, exports and files."""
