# From a camera to the motors. The camera's work takes longer than its period, so it is a pipeline.
version: 1
cores: 2
admission: best
channels:
  - {name: objects, bytes: 4096}
  - {name: path, bytes: 1024}
chains:
  - {name: see-to-act, tasks: [camera, planner, control], deadline: 150ms}
tasks:
  - name: camera
    period: 33.333ms
    deadline: 60ms
    pipeline: true
    nodes:
      - {name: rectify, wcet: 14ms}
      - {name: detect, wcet: 14ms, after: rectify}
      - {name: track, wcet: 14ms, after: detect, writes: objects}
  - name: planner
    period: 33.333ms
    release: {channel: objects}
    nodes:
      - {name: plan, wcet: 1ms, reads: objects, writes: path}
  - name: control
    period: 10ms
    nodes:
      - {name: steer, wcet: 200us, reads: path}
