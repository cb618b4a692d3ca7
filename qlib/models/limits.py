"""The largest sizes accepted. Each is checked before anything of that size is allocated."""

MAX_THRESHOLD = 10_000
MAX_VACATIONS = 100_000
MAX_CAPACITY = 1_000_000
MAX_ARRIVAL_PHASES = 256
MAX_DURATION_PHASES = 1_000
MAX_MSP_PHASES = 2_500  # the server's phases times the arrivals'
MAX_WHOLE_NUMBER = 100_000  # a batch size or a number of slots
MAX_SAMPLES = 10_000_000
MAX_MOMENT = 100
MAX_EVENTS = 4_000_000  # moves of the arrival process followed during one duration
MAX_ELEMENTS = 30_000_000  # numbers in one working array: 240 MB

# A load typed as 1 can come out a few roundings below it.
LOAD_MARGIN = 1e-12
