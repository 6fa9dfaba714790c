use dagrt::BoxError;
use dagrt::channel::Latest;
use dagrt::stepping::Stepper;
use dagrt::units::ms;

#[test]
fn the_torque_fades_as_the_speed_is_reached() -> Result<(), BoxError> {
    let torque = Latest::new("torque", 0.0)?;
    let mut stepper = Stepper::new(2, [crate::robot::control(&torque).build()?])?;
    stepper.advance(ms(10));
    assert!(*torque.reader().read() > 1.0);
    stepper.advance(ms(2000));
    assert!(*torque.reader().read() < 0.01);
    assert!(stepper.take_failures().is_empty());
    Ok(())
}
