"""What unattended runs need, apart from Dagster: days kept up to date, checks and exports."""
