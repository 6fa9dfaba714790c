//! The 24 nodes as seven tasks. Nodes of one rate and one purpose share a DAG; channels join the tasks.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use dagrt::channel::{Latest, Sample};
use dagrt::model::Chain;
use dagrt::units::{ms, us};
use dagrt::{BoundTask, BoxError, Output, TaskBuilder};

use crate::message::{Message, Sensor};

/// The WCET of a processing node, with room for an unoptimised build.
const PROCESSING: Duration = us(1500);
/// The WCET of a sensor or a command node, which only move a message.
const MOVING: Duration = us(200);

type Topic = Latest<Message>;

pub struct System {
    pub tasks: Vec<BoundTask>,
    pub chains: [Chain; 2],
    pub vehicle: Topic,
    pub intersection: Topic,
    /// The samples that a reader has passed over, because a newer one had come.
    pub passed_over: Arc<AtomicU64>,
}

fn sensor(task: &mut TaskBuilder, name: &str, sensor: Sensor) -> Output<Message> {
    let node = task.subtask(name, MOVING).output(Message::EMPTY);
    node.run(move |job, (), message| message.sample(sensor, job.number()))
}

/// A processing node whose message stays within its task.
fn node(task: &mut TaskBuilder, name: &str, input: &Output<Message>) -> Output<Message> {
    let node = task.subtask(name, PROCESSING).input(input).output(Message::EMPTY);
    node.run(|_, input, message| message.process(&[input]))
}

/// One that writes its message to `topic`.
fn publisher(task: &mut TaskBuilder, name: &str, input: &Output<Message>, topic: &Topic) {
    let node = task.subtask(name, PROCESSING).input(input).writes(topic);
    node.run(|_, input, _, mut message| message.process(&[input]));
}

/// A node that hands its input to the main thread.
fn command(task: &mut TaskBuilder, name: &str, input: &Output<Message>, topic: &Topic) {
    let node = task.subtask(name, MOVING).input(input).writes(topic);
    node.run(|_, input, _, mut message| message.clone_from(input));
}

pub fn build() -> Result<System, BoxError> {
    let topic = |name| Topic::new(name, Message::EMPTY);
    let (cloud, map, view, pose) = (topic("cloud")?, topic("map")?, topic("view")?, topic("pose")?);
    let (objects, route, lanelets) = (topic("objects")?, topic("route")?, topic("lanelets")?);
    let (parking, lane) = (topic("parking")?, topic("lane")?);
    let (vehicle, intersection) = (topic("vehicle")?, topic("intersection")?);
    let passed_over = Arc::new(AtomicU64::new(0));
    let counter = || {
        let all = passed_over.clone();
        move |samples: &[Sample<Message>]| {
            _ = all.fetch_add(samples.iter().map(Sample::passed_over).sum(), Relaxed)
        }
    };

    let mut lidar = TaskBuilder::new("lidar", ms(100));
    let front = sensor(&mut lidar, "FrontLidarDriver", Sensor::FrontLidar);
    let rear = sensor(&mut lidar, "RearLidarDriver", Sensor::RearLidar);
    let front = node(&mut lidar, "PointsTransformerFront", &front);
    let rear = node(&mut lidar, "PointsTransformerRear", &rear);
    let fusion = lidar.subtask("PointCloudFusion", PROCESSING).input((&front, &rear));
    let fused =
        fusion.output(Message::EMPTY).writes(&cloud).run(|_, (front, rear), own, mut cloud| {
            own.process(&[front, rear]);
            cloud.clone_from(own);
        });
    let (voxels, count) = (node(&mut lidar, "VoxelGridDownsampler", &fused), counter());
    let localizer = lidar.subtask("NDTLocalizer", PROCESSING).input((&voxels, &map)).writes(&pose);
    localizer.run(move |_, (voxels, map), _, mut pose| {
        pose.process(&[voxels, &map]);
        count(&[map]);
    });

    let (mut obstacles, count) = (TaskBuilder::new("obstacles", ms(100)), counter());
    obstacles.release_on(&cloud).deadline(ms(30));
    let filter = obstacles.subtask("RayGroundFilter", PROCESSING).reads(&cloud);
    let ground = filter.output(Message::EMPTY).run(move |_, cloud, ground| {
        ground.process(&[&cloud]);
        count(&[cloud]);
    });
    let clusters = node(&mut obstacles, "EuclideanClusterDetector", &ground);
    publisher(&mut obstacles, "ObjectCollisionEstimator", &clusters, &objects);

    let mut loader = TaskBuilder::new("point-cloud-map", ms(120));
    let points = sensor(&mut loader, "PointCloudMap", Sensor::PointCloudMap);
    publisher(&mut loader, "PointCloudMapLoader", &points, &map);

    let mut visualizer = TaskBuilder::new("visualizer", ms(60));
    let viewer = visualizer.subtask("Visualizer", MOVING).writes(&view);
    viewer.run(|job, (), _, mut view| view.sample(Sensor::Visualizer, job.number()));

    let (mut lanes, count) = (TaskBuilder::new("lanelet-map", ms(100)), counter());
    lanes.offset(ms(20));
    let lanelet_map = sensor(&mut lanes, "Lanelet2Map", Sensor::Lanelet2Map);
    let global = lanes.subtask("Lanelet2GlobalPlanner", PROCESSING).reads((&view, &pose));
    let planned =
        global.output(Message::EMPTY).writes(&route).run(move |_, (view, pose), own, mut route| {
            own.process(&[&view, &pose]);
            route.clone_from(own);
            count(&[view, pose]);
        });
    let loading = lanes.subtask("Lanelet2MapLoader", PROCESSING).input((&lanelet_map, &planned));
    let loaded = loading.output(Message::EMPTY).writes(&lanelets).run(
        |_, (map, route), own, mut lanelets| {
            own.process(&[map, route]);
            lanelets.clone_from(own);
        },
    );
    publisher(&mut lanes, "ParkingPlanner", &loaded, &parking);
    publisher(&mut lanes, "LanePlanner", &loaded, &lane);

    // EuclideanClusterDetector has two independent connections, and this is the second.
    let mut settings = TaskBuilder::new("cluster-settings", ms(25));
    let chosen = sensor(&mut settings, "EuclideanClusterSettings", Sensor::ClusterSettings);
    let crossing = node(&mut settings, "EuclideanClusterDetector", &chosen);
    command(&mut settings, "IntersectionOutput", &crossing, &intersection);

    let (mut planner, count) = (TaskBuilder::new("planner", ms(100)), counter());
    planner.offset(ms(60));
    let behavior = planner.subtask("BehaviorPlanner", PROCESSING);
    let behavior = behavior.reads((&objects, &pose, &route, &lanelets, &parking, &lane));
    let behavior = behavior.output(Message::EMPTY).run(move |_, inputs, plan| {
        let inputs: [Sample<Message>; 6] = inputs.into();
        plan.process(&inputs.each_ref().map(|input| &**input));
        count(&inputs);
    });
    let steering = node(&mut planner, "MPCController", &behavior);
    let interface = planner.subtask("VehicleInterface", PROCESSING).input((&steering, &behavior));
    let interface = interface
        .output(Message::EMPTY)
        .run(|_, (steering, plan), own| own.process(&[steering, plan]));
    command(&mut planner, "VehicleDBWSystem", &interface, &vehicle);

    let tasks = [lidar, obstacles, loader, visualizer, lanes, settings, planner];
    Ok(System {
        tasks: tasks.into_iter().map(TaskBuilder::build).collect::<Result<_, _>>()?,
        chains: [
            Chain::new("hot path", ["lidar", "obstacles"])?,
            Chain::new("lidar to vehicle", ["lidar", "obstacles", "planner"])?,
        ],
        vehicle,
        intersection,
        passed_over,
    })
}
