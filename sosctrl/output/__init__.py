"""Pictures, reports and exports."""
