# A walking robot on two cores at 66% load: a 1 kHz balance loop beside slow, parallel work. No test
# for global EDF admits it, and lanes do. With no code bound, each node burns CPU time for its
# `work`, or else for its `wcet`.
version: 1
cores: 2
policy: lanes
tasks:
  - name: balance
    period: 1ms
    core: 0  # Optional: admission places whatever is not pinned.
    nodes:
      - {name: imu, wcet: 20us}
      - {name: estimate, wcet: 60us, after: imu}
      - {name: torque, wcet: 40us, after: estimate}
  - name: gait
    period: 10ms
    nodes:
      - {name: contacts, wcet: 200us}
      - {name: footholds, wcet: 1ms, work: {min: 600us, max: 1ms}, after: contacts}
  - name: vision
    period: 40ms
    nodes:
      # A camera's driver that keeps thread-local state.
      - {name: grab, wcet: 2ms, same_thread: true}
      - {name: depth, wcet: 11ms, after: grab}
      - {name: obstacles, wcet: 10ms, after: grab}
      - {name: edges, wcet: 6ms, after: grab}
      - {name: terrain, wcet: 3ms, after: [depth, obstacles, edges]}
      - {name: requeue, wcet: 200us, after: terrain, same_thread: true}
  - name: route
    period: 200ms
    nodes:
      - {name: costs, wcet: 10ms}
      - {name: ahead, wcet: 21ms, after: costs}
      - {name: detour, wcet: 19ms, after: costs}
      - {name: choose, wcet: 6ms, after: [ahead, detour]}
