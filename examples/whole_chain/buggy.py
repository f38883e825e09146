"""The exchange with a planted bug, for one validator of the demonstration."""

from exchange import Exchange


class RoundsUp(Exchange):
    def price(self, sold, amount):
        return super().price(sold, amount) + 1
