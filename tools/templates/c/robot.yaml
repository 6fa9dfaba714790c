# Each node has its WCET, the most CPU time that it takes. `dagrt profile robot.yaml` measures them.
version: 1
tasks:
  - name: control
    period: 50ms
    nodes:
      - name: sense
        wcet: 500us
        call: {library: ./librobot.so, symbol: sense, output_bytes: 8}
      - name: act
        wcet: 500us
        after: sense
        call: {library: ./librobot.so, symbol: act}
