# `runaway` has the earlier deadline and would fill both cores beyond that of `steady`. Its second
# dag-job shows that containment works again after a first.
version: 1
cores: 2
admission: best
tasks:
  - name: runaway
    period: 2s
    deadline: 300ms
    nodes:
      - {name: left, wcet: 20ms, work: 800ms}
      - {name: right, wcet: 20ms, work: 800ms}
  - name: steady
    period: 500ms
    offset: 5ms
    nodes:
      - {name: step, wcet: 150ms, work: 10ms}
