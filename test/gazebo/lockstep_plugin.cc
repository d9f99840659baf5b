// A Gazebo Classic model plugin that lets a test step the world. It reads one request a line from
// the socket whose descriptor is in LOCKSTEP_FD, and answers each with a line of
// "nanoseconds position velocity" triples.
//
//   step N F   Run N physics steps with the force F on the joint; one triple a step.
//   pause      Pause the world until the next step.
//   reset      Reset the world, its clock included.
//   state      Change nothing.

#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <thread>

#include <gazebo/common/common.hh>
#include <gazebo/physics/physics.hh>

class Lockstep : public gazebo::ModelPlugin {
 public:
  void Load(gazebo::physics::ModelPtr model, sdf::ElementPtr sdf) override {
    world_ = model->GetWorld();
    joint_ = model->GetJoint(sdf->Get<std::string>("joint_name"));
    const char* descriptor = std::getenv("LOCKSTEP_FD");
    if (!joint_ || !descriptor) Exit("no such joint, or no LOCKSTEP_FD");
    requests_ = fdopen(std::atoi(descriptor), "r");
    answers_ = fdopen(std::atoi(descriptor), "w");
    before_ = gazebo::event::Events::ConnectWorldUpdateBegin(
        [this](const gazebo::common::UpdateInfo&) { joint_->SetForce(0, force_); });
    after_ = gazebo::event::Events::ConnectWorldUpdateEnd([this] { AfterStep(); });
  }

 private:
  void AfterStep() {
    WriteState();
    if (--steps_ > 0) return;
    EndAnswer();
    Serve();
  }

  // Blocks the physics thread until a step is asked for, which costs no processor time.
  void Serve() {
    char line[128];
    while (std::fgets(line, sizeof line, requests_)) {
      if (std::sscanf(line, "step %d %lf", &steps_, &force_) == 2) {
        if (world_->IsPaused()) world_->SetPaused(false);
        return;
      }
      const bool pauses = !std::strcmp(line, "pause\n");
      if (pauses) {
        world_->SetPaused(true);
      } else if (!std::strcmp(line, "reset\n")) {
        world_->Reset();
      } else if (std::strcmp(line, "state\n")) {
        Exit("unknown request");
      }
      WriteState();
      EndAnswer();
      if (pauses) {
        // Gazebo's own pause holds the world from here on, and it makes no update event.
        std::thread([this] { Serve(); }).detach();
        return;
      }
    }
    std::_Exit(0);  // The test has gone, however it ended.
  }

  void WriteState() {
    const gazebo::common::Time time = world_->SimTime();
    std::fprintf(answers_, "%lld %.17g %.17g ", time.sec * 1000000000LL + time.nsec,
                 joint_->Position(0), joint_->GetVelocity(0));
  }

  void EndAnswer() {
    std::fputc('\n', answers_);
    std::fflush(answers_);
  }

  [[noreturn]] static void Exit(const char* cause) {
    std::fprintf(stderr, "lockstep plugin: %s\n", cause);
    std::_Exit(1);
  }

  gazebo::physics::WorldPtr world_;
  gazebo::physics::JointPtr joint_;
  gazebo::event::ConnectionPtr before_, after_;
  std::FILE* requests_ = nullptr;
  std::FILE* answers_ = nullptr;
  int steps_ = 1;  // The answer to this first step says that the world is ready.
  double force_ = 0;
};

GZ_REGISTER_MODEL_PLUGIN(Lockstep)
