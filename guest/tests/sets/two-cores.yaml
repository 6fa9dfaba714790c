# Admitted on two cores, and too much for one.
version: 1
cores: 2
admission: best
tasks:
  - name: first
    period: 1s
    nodes:
      - {name: step, wcet: 850ms, work: 600ms}
  - name: second
    period: 1s
    nodes:
      - {name: step, wcet: 850ms, work: 600ms}
