"""Each advertiser's value per click."""
