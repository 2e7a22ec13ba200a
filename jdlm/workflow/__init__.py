"""From pandas objects to results: fitting, dates, forecasts, tables and plots."""
