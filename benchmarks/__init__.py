"""Speed against peers, measured in the same run with the results checked equal."""
