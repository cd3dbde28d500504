// A SoapySDR module that hands every call to a function of the test. Its address is in the argument "callback".
#include <SoapySDR/Device.hpp>
#include <SoapySDR/Registry.hpp>
#include <cmath>
#include <stdexcept>

using Callback = double (*)(const char *name, int direction, size_t number, double value, const void *buffers);

class TestRadio : public SoapySDR::Device {
    Callback callback;

    double ask(const char *name, int direction = 0, size_t number = 0, double value = 0, const void *buffers = nullptr) const {
        const double answer = callback(name, direction, number, value, buffers);
        if (std::isnan(answer)) throw std::runtime_error("the device is gone");
        return answer;
    }
    static int way(SoapySDR::Stream *stream) { return static_cast<int>(reinterpret_cast<size_t>(stream)) - 1; }

public:
    explicit TestRadio(const SoapySDR::Kwargs &args) : callback(reinterpret_cast<Callback>(std::stoull(args.at("callback")))) {}
    std::string getHardwareKey() const override { return "test radio"; }
    size_t getNumChannels(const int d) const override { return ask("channels", d); }
    void setSampleRate(const int d, const size_t c, const double v) override { ask("set_rate", d, c, v); }
    double getSampleRate(const int d, const size_t c) const override { return ask("rate", d, c); }
    void setFrequency(const int d, const size_t c, const double v, const SoapySDR::Kwargs &) override { ask("set_frequency", d, c, v); }
    double getFrequency(const int d, const size_t c) const override { return ask("frequency", d, c); }
    void setGainMode(const int d, const size_t c, const bool v) override { ask("set_automatic", d, c, v); }
    bool getGainMode(const int d, const size_t c) const override { return ask("automatic", d, c); }
    void setGain(const int d, const size_t c, const double v) override { ask("set_gain", d, c, v); }
    double getGain(const int d, const size_t c) const override { return ask("gain", d, c); }
    SoapySDR::Range getGainRange(const int, const size_t) const override { return SoapySDR::Range(0, 70); }
    SoapySDR::Stream *setupStream(const int d, const std::string &format, const std::vector<size_t> &, const SoapySDR::Kwargs &) override {
        if (format != "CF32") throw std::runtime_error("unknown format");
        return reinterpret_cast<SoapySDR::Stream *>(static_cast<size_t>(d + 1));
    }
    int activateStream(SoapySDR::Stream *s, const int, const long long, const size_t) override { return ask("activate", way(s)); }
    int deactivateStream(SoapySDR::Stream *s, const int, const long long) override { return ask("deactivate", way(s)); }
    int readStream(SoapySDR::Stream *, void *const *buffers, const size_t count, int &, long long &, const long) override {
        return ask("read", 1, count, 0, buffers);
    }
    int writeStream(SoapySDR::Stream *, const void *const *buffers, const size_t count, int &flags, const long long, const long) override {
        return ask("write", 0, count, flags, buffers);
    }
};

static SoapySDR::KwargsList find(const SoapySDR::Kwargs &args) { return {args}; }
static SoapySDR::Device *make(const SoapySDR::Kwargs &args) { return new TestRadio(args); }
static SoapySDR::Registry registry("milactest", &find, &make, SOAPY_SDR_ABI_VERSION);
