"""Pictures, reports, exports and stored solutions."""
