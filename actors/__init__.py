"""All Ray code: the cluster, and thin actors around the layers below."""
