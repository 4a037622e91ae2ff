// Tells macOS that the app is at work. App Nap would otherwise delay the timers of an app that shows no window.
// Electron's powerSaveBlocker would also keep the Mac from sleeping.
import koffi from 'koffi';

const objc = koffi.load('/usr/lib/libobjc.A.dylib');
const classNamed = objc.func('void *objc_getClass(const char *)');
const selector = objc.func('void *sel_registerName(const char *)');
// On Apple silicon each method must be called through its own prototype.
const send = objc.func('void *objc_msgSend(void *, void *)');
const sendText = objc.func('void *objc_msgSend(void *, void *, const char *)');
const sendBegin = objc.func('void *objc_msgSend(void *, void *, uint64_t, void *)');
const sendObject = objc.func('void objc_msgSend(void *, void *, void *)');

/** NSActivityUserInitiatedAllowingIdleSystemSleep, in Foundation's NSProcessInfo.h. */
const OPTIONS = 0xffffff & ~(1 << 20);

/** The result ends it. */
export function beginActivity(reason: string): () => void {
  const processInfo: unknown = send(classNamed('NSProcessInfo'), selector('processInfo'));
  const text: unknown = sendText(classNamed('NSString'), selector('stringWithUTF8String:'), reason);
  const activity: unknown = sendBegin(processInfo, selector('beginActivityWithOptions:reason:'), OPTIONS, text);
  send(activity, selector('retain'));
  return () => {
    sendObject(processInfo, selector('endActivity:'), activity);
    send(activity, selector('release'));
  };
}
