"""The admin listener: metrics, health, the status page, explain and purge."""
