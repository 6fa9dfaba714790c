# `slow` fills every core for longer than `fast` can wait, so `fast` meets its deadlines only if its
# releases preempt. The WCETs are wide, since a stall of the emulator counts as CPU time.
version: 1
cores: 2
admission: best
tasks:
  - name: fast
    period: 400ms
    offset: 50ms
    nodes:
      - {name: step, wcet: 120ms, work: 10ms}
  - name: slow
    period: 4s
    nodes:
      - {name: left, wcet: 1100ms, work: 800ms}
      - {name: right, wcet: 1100ms, work: 800ms}
