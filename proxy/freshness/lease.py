"""The idle lease, adapted online to a capacity."""


class Lease:
    def __init__(self, capacity: float, *, shortest: float, longest: float) -> None:
        self.capacity = capacity
        self.shortest = shortest
        self.longest = longest
        self.seconds = longest

    def adapt(self, footprint: float, now: float) -> None:
        step = (self.capacity / max(footprint, 1.0)) ** 0.1
        self.seconds = min(self.longest, max(self.shortest, self.seconds * step))
